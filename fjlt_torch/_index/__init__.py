"""`Index`, and the store, input checks and saving that all indexes share."""
