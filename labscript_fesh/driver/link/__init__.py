"""Requests and replies over a serial port."""
