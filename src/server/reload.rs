//! Takes a new configuration while dialogues go on.

use super::Server;
use crate::api::Api;
use crate::config::Config;

impl Server {
    /// Applies the whole of `config`, or none of it if it looks truncated or changes a setting that needs a
    /// restart.
    pub(super) fn reload(&mut self, config: Config) {
        let emptied = self.emptied_by(&config);
        if !emptied.is_empty() {
            return tracing::error!(
                "not reloaded: the file removes {}, so it may be truncated. If that is meant, restart the server",
                emptied.join(" and ")
            );
        }
        let changed = self.fixed.changed_in(&config);
        if !changed.is_empty() {
            return tracing::error!("not reloaded: a change to {} needs a restart", changed.join(", "));
        }
        let sip = crate::sip::Settings { listen: self.listeners().to_vec(), ..config.sip };
        self.sip.configure(sip.clone());
        self.bridge.networks.ims.configure(sip, config.policy, config.bridge.texts.language);
        self.bridge.networks.cs.settings = config.cs;
        self.async_backends.configure(&config.backends);
        self.bridge.backends.configure(&config.backends);
        self.bridge.configure(config.bridge);
        if let Some((api, settings)) = self.api.as_ref().zip(config.http) {
            api.configure(settings);
        }
        self.recorder.route_stems = config.trace.route_stems;
        self.recorder.page_footers = config.trace.page_footers;
        // Tracing that was switched on through the API stays on, unless the file's own selection has changed.
        if std::mem::replace(&mut self.configured_selection, config.trace.selection.clone())
            != config.trace.selection
        {
            self.recorder.control.set(config.trace.selection);
        }
        tracing::info!("the configuration is reloaded");
    }

    /// Names what the server has now and `config` has none of. A file that was read while it was being
    /// written is often still valid, and would leave every code without a route or the API open to all.
    fn emptied_by(&self, config: &Config) -> Vec<&'static str> {
        let mut emptied = Vec::new();
        if self.bridge.has_routes() && config.bridge.routes.is_empty() {
            emptied.push("every [[route]]");
        }
        let keeps_tokens = config.http.as_ref().is_some_and(|http| !http.tokens.is_empty());
        if self.api.as_ref().is_some_and(Api::has_tokens) && !keeps_tokens {
            emptied.push("all of http.tokens");
        }
        emptied
    }
}
