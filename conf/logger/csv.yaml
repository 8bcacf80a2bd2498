_target_: ppoison.tracking.CSVTracker
