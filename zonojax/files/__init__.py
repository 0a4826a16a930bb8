"""Study files, logs and stored results. Names become objects here."""
