//! Takes a new configuration while dialogues go on.

use super::Server;
use crate::config::Config;

impl Server {
    /// Applies the whole of `config`, or none of it if it changes a setting that needs a restart.
    pub(super) fn reload(&mut self, config: Config) {
        let changed = self.fixed.changed_in(&config);
        if !changed.is_empty() {
            return tracing::error!("not reloaded: a change to {} needs a restart", changed.join(", "));
        }
        let sip = crate::sip::Settings { listen: self.listeners().to_vec(), ..config.sip };
        self.sip.configure(sip.clone());
        self.bridge.access.configure(sip, config.policy, config.bridge.texts.language);
        self.async_backends.configure(&config.backends);
        self.bridge.backends.configure(&config.backends);
        self.bridge.configure(config.bridge);
        if let Some((api, settings)) = self.api.as_ref().zip(config.http) {
            api.configure(settings);
        }
        self.recorder.route_stems = config.trace.route_stems;
        // Tracing that was switched on through the API stays on, unless the file's own selection has changed.
        if std::mem::replace(&mut self.configured_selection, config.trace.selection.clone())
            != config.trace.selection
        {
            self.recorder.control.set(config.trace.selection);
        }
        tracing::info!("the configuration is reloaded");
    }
}
