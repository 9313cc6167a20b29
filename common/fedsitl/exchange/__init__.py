"""What centers send and keep (`documents`), and what can be asked of it (`queries`)."""
