"""What monitors have found, as measures, alarms and a verdict for each unit."""
