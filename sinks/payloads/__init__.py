"""What payloads say: a small decoder for each protocol, and the interpreter that chooses among them."""
