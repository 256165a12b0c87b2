"""How a request gets its principal: headers, cookies, and the routes that sign in and share."""
