"""SQLite and PostgreSQL: connections, fetching sales, and publishing outputs."""
