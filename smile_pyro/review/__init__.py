"""What leaves a fit for people and databases: sheets, the audit, the report, SSSOM and OMOP."""
