"""The monthly sales panel: its columns, calendar, splits and codes. Nothing here is compiled."""
