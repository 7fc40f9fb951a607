"""How far each query must look to keep a stated recall."""
