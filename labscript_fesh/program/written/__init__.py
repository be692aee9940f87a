"""The first stage: what the script wrote, as samples."""
