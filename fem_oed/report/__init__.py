"""Result files, pictures, charts and the report page."""
