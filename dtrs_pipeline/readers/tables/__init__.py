"""The one reader of users' tables: sales, plans and lookups, in any format and dialect."""
