# No tracker: history.csv and metrics.json in the run directory hold the numbers.
kind: csv
