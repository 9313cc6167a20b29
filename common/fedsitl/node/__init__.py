"""What source and target nodes both need: settings, database, tokens, errors and serving."""
