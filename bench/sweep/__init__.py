"""Dependability sweeps: how many test problems each solver solves, by the yardstick's rule."""
