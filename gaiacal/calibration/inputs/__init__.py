"""What a run is given: which columns it reads, and which interval each window belongs to."""
