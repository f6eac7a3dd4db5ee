"""The per-pixel loops. Each NAME.cpp has a face, NAME.py, which says what it computes; only the faces call it."""
