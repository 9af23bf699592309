"""What coordinates and attributes say: times, members and units."""
