"""`Result`, its queries and its storage."""
