"""The calls between programs, one module for each subject, and the reports that users see."""
