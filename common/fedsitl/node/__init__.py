"""What both nodes need: settings, database, tokens, audit, limits, logs and serving."""
