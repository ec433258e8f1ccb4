"""What this package writes: sessions, results and exports."""
