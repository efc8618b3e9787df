"""From labelled results to frames, text and plots."""
