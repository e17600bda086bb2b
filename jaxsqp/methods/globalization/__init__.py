"""What makes a method converge from afar: line searches and merit functions."""
