"""From files and tables to labelled arrays."""
