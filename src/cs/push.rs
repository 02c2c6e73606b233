//! Begins a push towards the HLR, or towards the MSC that the HLR names (GSM 03.90 5.2).

use std::sync::Arc;
use std::time::Instant;

use super::leg::{CROSSING_TIME, Leg, RoutingRequest, State};
use super::machine::Cs;
use super::output::{Bearer, Begin, LegKey, Primitive};
use super::replies::push_refused;
use super::settings::{PushRoute, PushSettings};
use crate::access::{LegEvent, PushFailure, Unreachable};
use crate::ss7::map::{
    Component, Context, Open, Operation, Reference, Reply, RoutingInfo, RoutingQuery, SSN_MSC,
};
use crate::ss7::{Ending, RemoteAddress};
use crate::ussd::{DialogueId, Msisdn, Screen, Subscriber};

/// Where a push over 2G or 3G begins.
pub struct Target {
    settings: Arc<PushSettings>,
    hlr: RemoteAddress,
    first_step: FirstStep,
}

enum FirstStep {
    /// The HLR is asked which node serves this number.
    Ask(Msisdn),
    /// The HLR is sent the push, with this destination reference (TS 29.002 table 7.3/2).
    Send(Reference),
}

fn unsent(reason: impl Into<String>) -> LegEvent {
    LegEvent::PushFailed(PushFailure::Unsent(reason.into()))
}

/// Finds the address of the MSC in the HLR's answer. The error says why no push can be sent there.
fn serving_node(settings: &PushSettings, info: &RoutingInfo) -> Result<RemoteAddress, &'static str> {
    let node = info.node.ok_or("the HLR named no serving node")?;
    match &settings.route {
        _ if Some(node) == settings.own_number => Err("the HLR names ussid itself as the serving node"),
        PushRoute::Msc { sms_routers, .. }
            if sms_routers.iter().any(|router| router.matches(node.digits())) =>
        {
            Err("an SMS router answered in the HLR's place: see cs.push")
        }
        PushRoute::Msc { addressing, .. } => addressing.peer(&node.into()),
        PushRoute::Hlr => Err("the HLR was not asked"),
    }
}

impl Cs {
    pub(super) fn find_target(&self, subscriber: &Subscriber) -> Result<Target, Unreachable> {
        let settings = self.settings.push.clone().ok_or(Unreachable::Unaddressable("cs.push is off"))?;
        let first_step = match (&settings.route, subscriber.msisdn, subscriber.imsi) {
            (PushRoute::Msc { .. }, Some(msisdn), _) => FirstStep::Ask(msisdn),
            (PushRoute::Hlr, Some(msisdn), _) => FirstStep::Send(msisdn.into()),
            (PushRoute::Hlr, None, Some(imsi)) => FirstStep::Send(Reference::Imsi(imsi)),
            (PushRoute::Msc { .. } | PushRoute::Hlr, None, _) => {
                return Err(Unreachable::Unaddressable(
                    "2G and 3G need the subscriber's number, which is not known",
                ));
            }
        };
        let hlr = settings.hlr.peer(subscriber).map_err(Unreachable::Unaddressable)?;
        Ok(Target { settings, hlr, first_step })
    }

    pub(super) fn open_push(
        &mut self,
        now: Instant,
        target: Target,
        screen: Screen,
        dialogue: DialogueId,
    ) -> LegKey {
        let Target { settings, hlr, first_step } = target;
        let mut leg = Leg::new(Bearer::Unopened, None);
        leg.dialogue = dialogue;
        leg.enqueue(screen);
        let key = self.legs.insert(leg);
        match first_step {
            FirstStep::Ask(msisdn) => {
                self.ask_hlr(key, hlr, RoutingRequest { settings, msisdn, context: Context::GatewayV3 })
            }
            FirstStep::Send(subscriber) => self.begin_push(now, key, &settings, hlr, subscriber),
        }
        key
    }

    /// Sends sendRoutingInfoForSM. It comes from the MSC's subsystem, because only a gateway MSC asks this.
    fn ask_hlr(&mut self, key: LegKey, hlr: RemoteAddress, request: RoutingRequest) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let query = RoutingQuery {
            msisdn: Some(request.msisdn.into()),
            service_centre: request.settings.own_number,
            wants_only_imsi: false,
        };
        let invoke = Some(Component::Invoke { id: 1, operation: Operation::SendRoutingInfo(query) });
        let begin =
            Begin { remote: hlr, ssn: SSN_MSC, context: request.context, open: Open::default(), invoke };
        leg.bearer = Bearer::Unopened;
        leg.state = State::Routing(Box::new(request));
        self.outputs.tcap.push_back(Primitive::Begin(key, Box::new(begin)));
    }

    /// Begins the dialogue that carries the screens.
    fn begin_push(
        &mut self,
        now: Instant,
        key: LegKey,
        settings: &PushSettings,
        remote: RemoteAddress,
        subscriber: Reference,
    ) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let open = Open {
            destination: Some(subscriber),
            origin: settings.own_number.map(Reference::from),
            ..Open::default()
        };
        leg.bearer = Bearer::Unopened;
        leg.state = if settings.opens_first { State::Opening } else { State::Open };
        let invoke = if settings.opens_first { None } else { leg.next_invoke() };
        let begin = Begin { remote, ssn: settings.ssn, context: Context::Ussd, open, invoke };
        self.outputs.tcap.push_back(Primitive::Begin(key, Box::new(begin)));
        self.legs.set_deadline(key, now + CROSSING_TIME);
    }

    /// Handles the end of sendRoutingInfoForSM. If the HLR refused version 3, it is asked again in version 2.
    pub(super) fn handle_routing_end(&mut self, now: Instant, key: LegKey, ending: Ending) {
        self.close_bearer(key);
        let Some(Leg { state: State::Routing(request), .. }) = self.legs.get(key) else { return };
        let settings = request.settings.clone();
        let msisdn = request.msisdn;
        let failure = match ending {
            Ending::VersionRefused(_) if request.context == Context::GatewayV3 => {
                match settings.hlr.peer(&msisdn.into()) {
                    Ok(hlr) => {
                        return self.ask_hlr(
                            key,
                            hlr,
                            RoutingRequest { settings, msisdn, context: Context::GatewayV2 },
                        );
                    }
                    Err(reason) => unsent(reason),
                }
            }
            Ending::Ended(components) => {
                match components.iter().find(|component| !matches!(component, Component::Invoke { .. })) {
                    Some(Component::Result { reply: Reply::RoutingInfo(info), .. }) => {
                        match serving_node(&settings, info) {
                            Ok(msc) => {
                                return self.begin_push(now, key, &settings, msc, Reference::Imsi(info.imsi));
                            }
                            Err(reason) => unsent(reason),
                        }
                    }
                    Some(Component::Error { code, .. }) => push_refused(*code),
                    Some(_) | None => unsent("the HLR gave no routing information"),
                }
            }
            Ending::Undelivered(why) => unsent(format!("the HLR was not reached: {why}")),
            Ending::VersionRefused(reason) | Ending::Aborted(_, reason) | Ending::Failed(reason) => {
                unsent(format!("the HLR gave no routing information: {reason}"))
            }
        };
        self.report_end(key, failure);
    }
}
