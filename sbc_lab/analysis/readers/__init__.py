"""Readers that turn a text table or a result file into data to fit."""
