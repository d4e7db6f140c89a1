"""What exists for the compiler's sake: primitives, hints, and ways round its slow paths."""
