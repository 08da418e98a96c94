"""Whole jobs, made of stages: functions from one frozen value to the next. `fit.py` shows them in order."""
