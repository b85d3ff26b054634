"""Point groups: finding them, and how they act on AOs and AO pairs. Private."""
