"""Small utilities that the other packages share.

- `listed`: samples or variants that are given in Python, in place of a file that lists them.
- `progress`: progress bars, log lines and warnings during a run.
- `warning_codes`: the stable code and the severity of each warning.
- `robust`: a standard deviation that resists outliers.
- `urls`: recognising URLs, and hiding the credentials in them.
- `words`: plurals and lists for messages.
"""
