"""Readers of input as people save it: numbers, YAML, tables, workbooks and arrays.

Each kind of file is read in this package and nowhere else.
"""
