"""Study files, tuned designs and results folders. Start with study_file.py."""
