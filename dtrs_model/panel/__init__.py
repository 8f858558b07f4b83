"""The sales panel: its columns, calendar, splits and codes."""
