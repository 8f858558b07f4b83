"""What a planner reads: accuracy, exceptions, the workbook and the report."""
