"""Whether a user's targets are right: with the true values as the critic, they have no bias."""
