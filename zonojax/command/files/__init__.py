"""Study files and results folders. Start with study_file.py."""
