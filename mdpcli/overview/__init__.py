"""The page `report.html`, which shows everything in a result folder."""
