"""Why packets were lost."""
