"""What several solvers share: ranking, random numbers, control flow and small linear algebra."""
