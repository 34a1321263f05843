"""The versioned files that users keep."""
