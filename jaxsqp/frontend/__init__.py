"""Tracing and checking the user's functions, trees and matrices."""
