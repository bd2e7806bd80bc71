"""The experiments of Gai, Busonero & Cancelliere (2013), rerun."""
