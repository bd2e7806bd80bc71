"""The hardware: telescopes, CCDs, the focal plane and the mission's clock."""
