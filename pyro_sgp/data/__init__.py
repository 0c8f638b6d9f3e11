"""Reads, checks, encodes and standardises the data that users pass in.

``tables`` turns a data frame into typed columns, and ``text`` parses those that hold text.
``encoding`` turns columns into numbers. ``reading`` does all of that for the training data, and
records the choices in a ``Scaling``, which then applies them to all later data.
"""
