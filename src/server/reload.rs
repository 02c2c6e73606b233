//! Takes a new configuration while dialogues go on.

use super::Server;
use crate::config::Config;

/// The settings that sockets, files and tables were made from, each with its name.
pub fn fixed(config: &Config) -> Vec<(&'static str, String)> {
    let (sip, trace) = (&config.sip, &config.trace);
    let signalling =
        config.backends.signalling.as_ref().map(|signalling| (&signalling.ss7, signalling.imsi_cache));
    vec![
        ("sip.listen", format!("{:?}", sip.listen)),
        ("sip.advertise", format!("{:?}", sip.advertise)),
        ("sip.domain", sip.domain.clone()),
        ("sip.dns_servers", format!("{:?}", sip.dns_servers)),
        ("sip.dscp", format!("{:?}", sip.dscp)),
        ("sip.reg_event", config.policy.reg_event.to_string()),
        (
            "http.listen or http.advertise",
            format!("{:?}", config.http.as_ref().map(|http| (http.listen, &http.advertise))),
        ),
        ("smpp.listen", format!("{:?}", config.backends.smpp.as_ref().map(|smpp| smpp.address))),
        ("[store]", format!("{:?}", config.store)),
        ("[ss7]", format!("{signalling:?}")),
        ("limits.registrations", config.policy.max_contacts.to_string()),
        (
            "trace.folder, trace.file_mib or trace.files",
            format!("{:?}", (&trace.folder, trace.file_size, trace.files)),
        ),
    ]
}

impl Server {
    /// All of it, or nothing.
    pub(super) fn reload(&mut self, config: Config) {
        let changed: Vec<&str> = fixed(&config)
            .into_iter()
            .filter(|setting| !self.fixed.contains(setting))
            .map(|(name, _)| name)
            .collect();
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
        // What the API has switched on stays, unless the file's own selection has changed.
        if std::mem::replace(&mut self.selection, config.trace.selection.clone()) != config.trace.selection {
            self.recorder.switch.set(config.trace.selection);
        }
        tracing::info!("the configuration is reloaded");
    }
}
