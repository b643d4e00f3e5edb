"""Files as people save them: text, numbers, YAML, CSV and arrays. Each kind is read here only."""
