"""The second back end: the intermediate form as C99, for any compiler and any processor."""
