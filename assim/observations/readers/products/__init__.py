"""Products as their data centres publish them: a module each, beside `offers`, `arrays` and `sheets`."""
