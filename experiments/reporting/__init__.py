"""Logs, results, tables and plots."""
