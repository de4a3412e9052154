"""What an experiment can be expected to show."""
