<?xml version="1.0"?>
<scenario name="TS 24.390 annex A.1, as the S-CSCF passes it on">
  <send retrans="500"><![CDATA[
      INVITE sip:*135%23;phone-context=home1.net@home1.net;user=dialstring SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From: <sip:user1_public1@home1.net>;tag=[pid]-[call_number]
      To: <sip:*135%23;phone-context=home1.net@home1.net;user=dialstring>
      Call-ID: [call_id]
      CSeq: 127 INVITE
      Record-Route: <[next_hop];lr>
      Contact: <sip:user1_public1@home1.net;gr=1>
      P-Served-User: <sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org>;sescase=orig;regstate=reg
      P-Asserted-Identity: <sip:user1_public1@home1.net>, <tel:+1-555-010-0001>
      P-Charging-Vector: icid-value=sipp[call_number];orig-ioi=home1.net
      Supported: precondition, 100rel, gruu
      Accept: application/sdp, application/vnd.3gpp.ussd+xml, multipart/mixed
      Recv-Info: g.3gpp.ussd
      Content-Type: multipart/mixed; boundary=outer
      Content-Length: [len]

      --outer
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP6 ::1
      s=-
      c=IN IP6 ::1
      t=0 0
      m=audio 0 RTP/AVP 97
      a=rtpmap:97 AMR/8000

      --outer
      Content-Type: application/vnd.3gpp.ussd+xml
      Content-Disposition: render;handling=optional

      <?xml version="1.0" encoding="UTF-8"?>
      <ussd-data>
        <language>en</language>
        <ussd-string>*135#</ussd-string>
      </ussd-data>
      --outer--
  ]]></send>
  <recv response="200" rrs="true">
    <action>
      <ereg regexp="Recv-Info: g.3gpp.ussd" search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="m=audio 0 " search_in="msg" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
      ACK [next_url] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[via_port];branch=[branch]
      Max-Forwards: 68
      From: <sip:user1_public1@home1.net>;tag=[pid]-[call_number]
      To: <sip:*135%23;phone-context=home1.net@home1.net;user=dialstring>[peer_tag_param]
      Call-ID: [call_id]
      CSeq: 127 ACK
      Content-Length: 0
  ]]></send>
  <recv request="BYE">
    <action>
      <ereg regexp="ussd-string.Your credit is 175.50" search_in="msg" check_it="true" assign_to="seen"/>
      <log message="[call_id] [timestamp]"/>
    </action>
  </recv>
  <send><![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
  ]]></send>
</scenario>
