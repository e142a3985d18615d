"""Sources that keep their own pace, and the queue that they fill."""
