"""From labelled data to time-major arrays, and back."""
