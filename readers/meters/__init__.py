"""From the parts that meters' files hold to one series for each meter and flow."""
