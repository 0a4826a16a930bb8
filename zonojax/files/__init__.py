"""Study files, tuned designs and results folders."""
