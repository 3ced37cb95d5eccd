"""The client of a team's remote cache, which lives in a bucket, on a web server or in a folder."""
