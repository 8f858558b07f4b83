"""The monthly sales panel: its columns, its calendar and its splits. Needs only Polars."""
